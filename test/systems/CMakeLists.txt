# The programs that run on each other system. They take the package as a user's project would.
cmake_minimum_required(VERSION 3.20)
# zig's linker cannot write those.
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)
project(heapsmith-systems LANGUAGES C CXX)

set(ROOT ${PROJECT_SOURCE_DIR}/../..)
set(TESTS ${ROOT}/test/native)
find_package(heapsmith REQUIRED PATHS ${ROOT}/cmake NO_DEFAULT_PATH)
include(${TESTS}/support/in-batches.cmake)
find_path(DOCTEST_DIRECTORY doctest.h HINTS ${ROOT}/vendor/doctest PATH_SUFFIXES doctest REQUIRED)

add_compile_definitions(_GNU_SOURCE DOCTEST_CONFIG_SUPER_FAST_ASSERTS)
add_compile_options(-Wall -Wextra)
if(DEFINED ENV{CI})
  add_compile_options(-Werror)
endif()
set(CMAKE_BUILD_RPATH "$ORIGIN")
# A program's own copies of libc's variables go wrong, with zig and when glibc 2.17's loader is run as a command.
add_compile_options(-fPIC)
# For musl, zig links statically unless it is told not to.
if(HEAPSMITH_TARGET MATCHES musl)
  set(DYNAMIC -dynamic)
endif()

add_library(test-main OBJECT ${TESTS}/support/main.cpp)
target_include_directories(test-main PUBLIC ${TESTS})
target_compile_options(test-main PUBLIC "SHELL:-idirafter ${DOCTEST_DIRECTORY}" PRIVATE -O0 -fno-sanitize=all)
target_link_libraries(test-main PUBLIC heapsmith::heapsmith)

# What depends on the processor, the page size or libc.
add_executable(unit ${TESTS}/anvil/stress_test.cpp ${TESTS}/platform/twins_test.cpp ${TESTS}/slot/index_test.cpp)
compile_in_batches(unit)
target_link_libraries(unit PRIVATE test-main ${DYNAMIC})

# The compiler must keep every call.
set(AS_WRITTEN -O0 -fno-builtin -fno-sanitize=all)
file(GLOB PRELOAD_SOURCES CONFIGURE_DEPENDS ${TESTS}/preload/*.cpp)
add_library(fork-aware SHARED ${TESTS}/preload/fixtures/lib-fork-aware.c)
add_executable(preloaded ${PRELOAD_SOURCES})
compile_in_batches(preloaded)
target_compile_options(preloaded PRIVATE ${AS_WRITTEN})
target_link_libraries(preloaded PRIVATE test-main fork-aware)

function(add_program name source)
  add_executable(${name} ${source})
  target_compile_options(${name} PRIVATE ${AS_WRITTEN})
  target_link_libraries(${name} PRIVATE ${ARGN})
endfunction()

add_program(helper-idle ${TESTS}/preload/sources/helper-idle.c -pthread ${DYNAMIC})
add_program(in-use sources/in-use.c -pthread ${CMAKE_DL_LIBS} ${DYNAMIC})
add_program(linked sources/linked.c heapsmith::anvil_static ${DYNAMIC})
add_program(looks-inside sources/looks-inside.c heapsmith::anvil_static ${DYNAMIC})
# zig has no static glibc.
if(NOT HEAPSMITH_TARGET STREQUAL aarch64-linux-gnu)
  add_program(linked-static sources/linked.c heapsmith::anvil_static -static)
endif()

set(CRATE_FOLDER targets/${HEAPSMITH_TARGET})
if(HEAPSMITH_TARGET STREQUAL x86_64-linux-gnu)
  set(CRATE_FOLDER Release)
endif()
add_program(as-the-crate sources/as-the-crate.c ${ROOT}/build/${CRATE_FOLDER}/libheapsmith-rust.a -pthread ${DYNAMIC})

add_library(plugin SHARED sources/plugin.c)
target_compile_options(plugin PRIVATE ${AS_WRITTEN})
target_link_libraries(plugin PRIVATE -pthread)
add_program(plugin-host sources/plugin-host.c ${CMAKE_DL_LIBS} ${DYNAMIC})
add_library(early-thread SHARED sources/early-thread.c)
target_compile_options(early-thread PRIVATE ${AS_WRITTEN})
target_link_libraries(early-thread PRIVATE -pthread ${CMAKE_DL_LIBS})
add_program(early-host sources/early-host.c early-thread)
add_program(alone sources/alone.c ${DYNAMIC})
if(HEAPSMITH_TARGET STREQUAL x86_64-linux-gnu)
  add_program(generated sources/generated.c)
endif()
