# The header-only library, and its tests. What a user runs is built by node-gyp, from binding.gyp.
cmake_minimum_required(VERSION 3.20)
project(heapsmith LANGUAGES CXX)

include(cmake/heapsmithConfig.cmake)
install(DIRECTORY native/include/heapsmith DESTINATION include)
install(DIRECTORY cmake DESTINATION share/heapsmith)
install(FILES build/Release/libanvil.so build/Release/libanvil.a DESTINATION lib OPTIONAL)
install(DIRECTORY build/targets DESTINATION share/heapsmith OPTIONAL)
install(FILES package.json DESTINATION share/heapsmith)

option(HEAPSMITH_TESTS "Build Heapsmith's own tests" OFF)
if(HEAPSMITH_TESTS)
  enable_language(C)
  add_subdirectory(test/native)
endif()
