#pragma once

/// A thread-local variable that is safe inside `malloc`, where the default model's lookup may allocate.
/// That takes from a small reserve in a library loaded by `dlopen`; one that does not replace `malloc`
/// can define HEAPSMITH_DYNAMIC_TLS to spare it.
#ifdef HEAPSMITH_DYNAMIC_TLS
#define HEAPSMITH_THREAD_LOCAL constinit thread_local
#else
#define HEAPSMITH_THREAD_LOCAL __attribute__((tls_model("initial-exec"))) constinit thread_local
#endif
