// Loads the plugin that it is given, with RTLD_DEEPBIND if there is a second argument, and frees a block of
// its.

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

int main(int count, char** arguments) {
  enum { kDeepBind = 8 };
  void* plugin = dlopen(arguments[1], RTLD_NOW | (count > 2 ? kDeepBind : 0));
  if (plugin == NULL) {
    puts(dlerror());
    return 1;
  }
  void* block = ((void* (*)(void))dlsym(plugin, "plugin_leaks"))();
  int (*owns)(const void*) = (int (*)(const void*))dlsym(RTLD_DEFAULT, "anvil_owns");
  puts(owns == NULL || owns(block) != 0 ? "done" : "it has another malloc");
  free(block);
  return dlclose(plugin);
}
