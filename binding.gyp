{
  "variables": {
    "werror%": "<!(node -p \"process.env.CI ? '-Werror' : '-Wno-error'\")",
  },
  "target_defaults": {
    "include_dirs": ["native/include"],
    "defines": ["_GNU_SOURCE"],
    "cflags": ["-O2", "-Wall", "-Wextra", "<(werror)"],
    "cflags!": ["-O3", "-fno-omit-frame-pointer"],
    "cflags_c": ["-std=gnu17"],
    "cflags_cc": ["-std=c++20"],
    "cflags_cc!": ["-std=gnu++17", "-fno-exceptions", "-fno-rtti"],
    # Programs in C must not pay for loading the C++ runtime.
    "ldflags": ["-Wl,--as-needed"],
  },
  "targets": [
    {"target_name": "libanvil", "sources": ["native/preload/anvil.cpp"], "includes": ["native/preload/library.gypi"]},
    {"target_name": "libbrug", "sources": ["native/preload/brug.cpp"], "includes": ["native/preload/library.gypi"]},
    {"target_name": "libmremap", "sources": ["native/preload/mremap.cpp"], "includes": ["native/preload/library.gypi"]},
    {"target_name": "libkingsley", "sources": ["native/preload/kingsley.cpp"], "includes": ["native/preload/library.gypi"]},
    {"target_name": "libkingsley-coalescing", "sources": ["native/preload/kingsley-coalescing.cpp"], "includes": ["native/preload/library.gypi"]},
    {"target_name": "liblea", "sources": ["native/preload/lea.cpp"], "includes": ["native/preload/library.gypi"]},
    {"target_name": "libcustomnew", "sources": ["native/preload/customnew.cpp"], "includes": ["native/preload/library.gypi"]},
    {"target_name": "librecorder", "sources": ["native/preload/recorder.cpp"], "includes": ["native/preload/library.gypi"]},
    {
      "target_name": "drivers",
      "type": "static_library",
      "sources": ["native/drivers/drivers.cpp"],
      "defines": ["HEAPSMITH_DYNAMIC_TLS"],
      "cflags": ["-fvisibility=hidden"],
    },
    {
      "target_name": "heapsmith-trace",
      "type": "executable",
      "sources": ["native/trace/main.cpp"],
    },
    {
      "target_name": "heapsmith-replay",
      "type": "executable",
      "dependencies": ["drivers"],
      "sources": [
        "bench/workloads/harness.c",
        "native/include/heapsmith/jeff.cpp",
        "native/trace/replay/contender.cpp",
        "native/trace/replay/main.cpp",
      ],
      "defines": ["HEAPSMITH_DYNAMIC_TLS"],
    },
    {
      "target_name": "heapsmith",
      "dependencies": ["drivers"],
      "sources": [
        "native/addon/addon.cpp",
        "native/addon/brug_controls.cpp",
        "native/addon/child.cpp",
        "native/addon/compacting_heap.cpp",
        "native/addon/heaps.cpp",
        "native/addon/process.cpp",
        "native/addon/reservation.cpp",
      ],
      "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS", "HEAPSMITH_DYNAMIC_TLS"],
      "cflags": ["-fvisibility=hidden"],
      # Node unloads an addon with the last worker that used it, while finalizers may still be due.
      "ldflags": ["-Wl,-z,nodelete"],
    },
    {
      "target_name": "heapsmith-launcher",
      "type": "executable",
      "sources": ["native/launcher/launcher.c", "native/launcher/resident.c", "native/launcher/sampler.c", "native/launcher/tree.c"],
    },
    {"target_name": "heapsmith-sweeper", "type": "executable", "sources": ["native/launcher/sweeper.c"]},
    {
      "target_name": "workload-grow",
      "type": "executable",
      "sources": ["bench/workloads/grow.c", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-replace",
      "type": "executable",
      "sources": ["bench/workloads/replace.c", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-layers",
      "type": "executable",
      "sources": ["bench/workloads/layers/main.cpp", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-collections",
      "type": "executable",
      "sources": ["bench/workloads/collections.cpp", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-pools",
      "type": "executable",
      "sources": ["bench/workloads/pools/main.cpp", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-objects",
      "type": "executable",
      "sources": ["bench/workloads/pools/objects.cpp", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-compact",
      "type": "executable",
      "sources": ["bench/workloads/compact/main.cpp", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-general",
      "type": "executable",
      "sources": ["bench/workloads/general/main.cpp", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-redis",
      "type": "executable",
      "sources": ["bench/workloads/apps/redis.c", "bench/workloads/redis_client.c", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-memory",
      "type": "executable",
      "sources": ["bench/workloads/memory/main.cpp", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-redis-snapshot",
      "type": "executable",
      "sources": ["bench/workloads/memory/redis.c", "bench/workloads/redis_client.c", "bench/workloads/harness.c"],
    },
    {
      "target_name": "workload-start",
      "type": "executable",
      "sources": ["bench/workloads/start.c"],
    },
  ],
}
