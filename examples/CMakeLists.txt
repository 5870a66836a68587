# A project of its own:  cmake -S examples -B out -Dheapsmith_DIR="$(heapsmith path cmake)"
cmake_minimum_required(VERSION 3.20)
project(heapsmith_examples LANGUAGES C CXX)

find_package(heapsmith 0.1 REQUIRED)

add_library(my-allocator SHARED my-allocator.cpp)
target_link_libraries(my-allocator PRIVATE heapsmith::preload)

foreach(example containers own-layer pools)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE heapsmith::heapsmith)
endforeach()

# Brug's modes and scopes are in its library:  -DBRUG="$(heapsmith path brug)"
if(BRUG)
  add_executable(scopes scopes.cpp)
  target_link_libraries(scopes PRIVATE heapsmith::heapsmith ${BRUG})
endif()

if(TARGET heapsmith::anvil)
  add_executable(linked-anvil linked-anvil.c)
  target_link_libraries(linked-anvil PRIVATE heapsmith::anvil)
endif()

add_executable(words words.c)
target_link_libraries(words PRIVATE heapsmith::c)

add_executable(compacting compacting.c)
target_link_libraries(compacting PRIVATE heapsmith::jeff)
