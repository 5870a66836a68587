// A Node addon whose one function leaks as many bytes as it is told.

#include <node_api.h>
#include <stdlib.h>

void* volatile sink;

static napi_value hold(napi_env env, napi_callback_info call) {
  size_t count = 1;
  napi_value argument = NULL;
  uint32_t size = 0;
  napi_get_cb_info(env, call, &count, &argument, NULL, NULL);
  napi_get_value_uint32(env, argument, &size);
  sink = malloc(size);
  return NULL;
}

NAPI_MODULE_INIT() {
  (void)exports;
  napi_value function = NULL;
  napi_create_function(env, "hold", NAPI_AUTO_LENGTH, hold, NULL, &function);
  return function;
}
