# For find_package(heapsmith), in the npm package or after `cmake --install`.
#
#   heapsmith::heapsmith     the header-only library
#   heapsmith::anvil         libanvil.so as the program's malloc, and anvil.h; only where the package is built
#   heapsmith::anvil_static  libanvil.a in the same way, for a program that is static or setuid
#   heapsmith::preload       the header-only library, with the link options of a preloadable library
#   heapsmith::c             obstack.h and xalloc.h; it adds a C++ source file, so enable CXX
#   heapsmith::jeff          jeff.h, in the same way
#
# Anvil is that for the compiler's processor and libc, or for HEAPSMITH_TARGET, such as aarch64-linux-musl.

if(TARGET heapsmith::heapsmith)
  return()
endif()

get_filename_component(heapsmith_INCLUDE_DIR "${CMAKE_CURRENT_LIST_DIR}/../native/include" ABSOLUTE)
if(NOT EXISTS "${heapsmith_INCLUDE_DIR}")
  get_filename_component(heapsmith_INCLUDE_DIR "${CMAKE_CURRENT_LIST_DIR}/../../../include" ABSOLUTE)
endif()

add_library(heapsmith::heapsmith INTERFACE IMPORTED GLOBAL)
# Not as system headers, so that a layer's own warnings and static assertions show in full.
set_target_properties(heapsmith::heapsmith PROPERTIES SYSTEM OFF)
target_include_directories(heapsmith::heapsmith INTERFACE "${heapsmith_INCLUDE_DIR}")
target_compile_features(heapsmith::heapsmith INTERFACE cxx_std_20)
target_link_libraries(heapsmith::heapsmith INTERFACE -pthread ${CMAKE_DL_LIBS})

add_library(heapsmith::preload INTERFACE IMPORTED GLOBAL)
target_link_libraries(heapsmith::preload INTERFACE heapsmith::heapsmith)
target_link_options(heapsmith::preload INTERFACE "LINKER:--as-needed,-z,initfirst,-z,nodelete")

add_library(heapsmith::c INTERFACE IMPORTED GLOBAL)
target_link_libraries(heapsmith::c INTERFACE heapsmith::heapsmith)
target_sources(heapsmith::c INTERFACE "${heapsmith_INCLUDE_DIR}/heapsmith/c_api.cpp")

add_library(heapsmith::jeff INTERFACE IMPORTED GLOBAL)
target_include_directories(heapsmith::jeff INTERFACE "${heapsmith_INCLUDE_DIR}")
target_compile_features(heapsmith::jeff INTERFACE cxx_std_20)
target_sources(heapsmith::jeff INTERFACE "${heapsmith_INCLUDE_DIR}/heapsmith/jeff.cpp")

if(NOT HEAPSMITH_TARGET)
  include(CheckSymbolExists)
  set(heapsmith_was_quiet "${CMAKE_REQUIRED_QUIET}")
  set(CMAKE_REQUIRED_QUIET ON)
  if(CMAKE_C_COMPILER_LOADED OR CMAKE_CXX_COMPILER_LOADED)
    check_symbol_exists(__aarch64__ features.h heapsmith_ON_ARM)
    check_symbol_exists(__GLIBC__ features.h heapsmith_ON_GLIBC)
  endif()
  set(CMAKE_REQUIRED_QUIET "${heapsmith_was_quiet}")
  set(HEAPSMITH_TARGET x86_64-linux-gnu)
  if(heapsmith_ON_ARM)
    string(REPLACE x86_64 aarch64 HEAPSMITH_TARGET ${HEAPSMITH_TARGET})
  endif()
  if(DEFINED heapsmith_ON_GLIBC AND NOT heapsmith_ON_GLIBC)
    string(REPLACE gnu musl HEAPSMITH_TARGET ${HEAPSMITH_TARGET})
  endif()
endif()

string(TOLOWER "${HEAPSMITH_TARGET}" HEAPSMITH_TARGET)
string(REGEX REPLACE "-[a-z]+-linux-" "-linux-" HEAPSMITH_TARGET "${HEAPSMITH_TARGET}")
if(NOT HEAPSMITH_TARGET MATCHES "^(x86_64|aarch64)-linux-(gnu|musl)$")
  message(FATAL_ERROR "HEAPSMITH_TARGET: expected x86_64-linux-gnu, aarch64-linux-gnu, x86_64-linux-musl or "
                      "aarch64-linux-musl, received ${HEAPSMITH_TARGET}")
endif()

# In the package, and after `cmake --install`.
set(heapsmith_places ../build/targets/${HEAPSMITH_TARGET} ../targets/${HEAPSMITH_TARGET})
if(HEAPSMITH_TARGET STREQUAL x86_64-linux-gnu)
  set(heapsmith_places ../build/Release ../../../lib)
endif()

foreach(place ${heapsmith_places})
  get_filename_component(heapsmith_anvil "${CMAKE_CURRENT_LIST_DIR}/${place}/libanvil" ABSOLUTE)
  if(EXISTS "${heapsmith_anvil}.so" AND NOT TARGET heapsmith::anvil)
    add_library(heapsmith::anvil SHARED IMPORTED GLOBAL)
    set_target_properties(heapsmith::anvil PROPERTIES IMPORTED_LOCATION "${heapsmith_anvil}.so" IMPORTED_SONAME libanvil.so)
    target_include_directories(heapsmith::anvil INTERFACE "${heapsmith_INCLUDE_DIR}")
    # Or a program that allocates only inside its libraries would lose it.
    target_link_options(heapsmith::anvil INTERFACE "LINKER:--push-state,--no-as-needed" "${heapsmith_anvil}.so" "LINKER:--pop-state")
  endif()
  if(EXISTS "${heapsmith_anvil}.a" AND NOT TARGET heapsmith::anvil_static)
    add_library(heapsmith::anvil_static STATIC IMPORTED GLOBAL)
    set_target_properties(heapsmith::anvil_static PROPERTIES IMPORTED_LOCATION "${heapsmith_anvil}.a")
    target_include_directories(heapsmith::anvil_static INTERFACE "${heapsmith_INCLUDE_DIR}")
    target_link_libraries(heapsmith::anvil_static INTERFACE -pthread)
    # For the same reason.
    target_link_options(heapsmith::anvil_static INTERFACE "LINKER:-u,anvil_owns")
  endif()
endforeach()

if(NOT TARGET heapsmith::anvil_static AND NOT heapsmith_FIND_QUIETLY)
  message(STATUS "This copy of Heapsmith has no Anvil for ${HEAPSMITH_TARGET}; docs/installing.md says how to build it")
endif()
