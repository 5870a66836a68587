# A preloadable library needs libc alone, and starts before the libraries that may allocate.
{
  "type": "shared_library",
  "product_prefix": "lib",
  "sources": ["old_atfork.cpp"],
  "cflags": ["-fvisibility=hidden", "-fno-plt", "-fno-exceptions", "-fno-rtti", "-fomit-frame-pointer"],
  "ldflags!": ["<@(for_older_systems)"],
  "ldflags": ["-static-libgcc", "-Wl,-z,initfirst,-z,nodelete,-z,defs,-z,now,-z,relro", "-Wl,--version-script=../native/preload/versions.map"],
}
