# An archive for users' own programs. Their link binds it to their libc, which may be static.
{
  "type": "static_library",
  "product_prefix": "lib",
  "standalone_static_library": 1,
  "defines!": ["HEAPSMITH_PORTABLE"],
  "cflags": ["-fvisibility=hidden", "-fno-exceptions", "-fno-rtti", "-fomit-frame-pointer", "-ffunction-sections", "-fdata-sections"],
}
