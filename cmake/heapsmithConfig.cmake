# For find_package(heapsmith), in the npm package or after `cmake --install`.
#
#   heapsmith::heapsmith  the header-only library
#   heapsmith::anvil      libanvil.so as the program's malloc, and anvil.h; only where the package is built
#   heapsmith::preload    the same, with the link options of a preloadable library
#   heapsmith::c          obstack.h and xalloc.h; it adds a C++ source file, so enable CXX
#   heapsmith::jeff       jeff.h, in the same way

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

foreach(place ../build/Release ../../../lib)
  get_filename_component(heapsmith_anvil "${CMAKE_CURRENT_LIST_DIR}/${place}/libanvil.so" ABSOLUTE)
  if(EXISTS "${heapsmith_anvil}" AND NOT TARGET heapsmith::anvil)
    add_library(heapsmith::anvil SHARED IMPORTED GLOBAL)
    set_target_properties(heapsmith::anvil PROPERTIES IMPORTED_LOCATION "${heapsmith_anvil}" IMPORTED_SONAME libanvil.so)
    target_include_directories(heapsmith::anvil INTERFACE "${heapsmith_INCLUDE_DIR}")
    # Or a program that allocates only inside its libraries would lose it.
    target_link_options(heapsmith::anvil INTERFACE "LINKER:--push-state,--no-as-needed" "${heapsmith_anvil}" "LINKER:--pop-state")
  endif()
endforeach()
