cmake_minimum_required(VERSION 3.22)
project(Stanch VERSION 0.2.0 LANGUAGES CXX ASM)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "The kind of build" FORCE)
endif()
option(STANCH_WERROR "Treat warnings as errors" OFF)
set(STANCH_LIBRARY_FLAGS "" CACHE STRING "More compiler flags for the library alone, as a list")
option(STANCH_TESTS "Build the tests and benchmarks" ON)

# A debug build checks the invariants. It is optimised all the same, since the entry points rely on tail calls.
set(CMAKE_CXX_FLAGS_DEBUG "-O2 -g1")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
include_directories(${PROJECT_SOURCE_DIR})
add_compile_options(-Wall -Wextra $<$<CXX_COMPILER_ID:Clang>:-Wthread-safety> $<$<BOOL:${STANCH_WERROR}>:-Werror>)

include(cmake/Processor.cmake)
# Only headers are used of Boost and a few others, so one copy serves every processor.
find_path(BOOST_INCLUDE boost/intrusive/set.hpp REQUIRED)
include_directories(SYSTEM ${BOOST_INCLUDE})
find_library(URING_ARCHIVE liburing.a REQUIRED)
include(cmake/Jemalloc.cmake)

# One object library for each layer. They are built to live inside any process: no C++ runtime, no exceptions, and
# thread-local storage that needs no call into the loader. Unwind tables stay, for the host's exceptions and debuggers.
function(add_layer name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${name}/*.cpp ${name}/*.S)
  list(FILTER sources EXCLUDE REGEX "/${name}/(${FOR_OTHER_PROCESSORS})/")
  add_library(${name} OBJECT ${sources} ${ARGN})
  set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_compile_options(${name} PRIVATE -U_FORTIFY_SOURCE ${PROCESSOR_FLAGS} -fno-strict-aliasing
    -fasynchronous-unwind-tables -ffunction-sections
    $<$<COMPILE_LANGUAGE:CXX>:-fno-exceptions -fno-rtti -fno-threadsafe-statics -ftls-model=initial-exec -fno-plt>)
  # Copying a StackFrame as one vector would stall on the two stores that made it.
  target_compile_options(${name} PRIVATE $<$<COMPILE_LANGUAGE:CXX>:-fno-tree-slp-vectorize ${STANCH_LIBRARY_FLAGS}>)
  target_compile_options(${name} PRIVATE $<$<COMPILE_LANGUAGE:CXX>:-include ${OLD_SYMBOLS_HEADER}>)
  # The standard headers take most of the time, so a folder's files are compiled as one. Their private names must differ.
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  list(FILTER sources INCLUDE REGEX "[.]cpp$")
  # The unit tests link one of these without the entry points.
  list(FILTER sources EXCLUDE REGEX "/runtime/api/")
  foreach(source ${sources})
    cmake_path(GET source PARENT_PATH folder)
    cmake_path(GET folder FILENAME folder)
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${folder})
  endforeach()
endfunction()

add_layer(base cpu/${PROCESSOR}/base.S)
add_layer(uffd)
add_layer(policies)
add_layer(runtime cpu/${PROCESSOR}/entry.S cpu/${PROCESSOR}/wrappers.S)
configure_file(runtime/exports.map exports.map @ONLY)

add_library(base_for_programs STATIC $<TARGET_OBJECTS:base>)
# The runtime steps aside from a program that has a bare clone in it, as the parts of base/ that start threads do.
target_link_options(base_for_programs INTERFACE -Wl,--gc-sections)

function(add_runtime_library name)
  add_library(${name} SHARED ${ARGN})
  target_link_libraries(${name} PRIVATE base uffd policies runtime ${URING_ARCHIVE} jemalloc_renamed
    -Wl,--no-as-needed -l:libpthread.so.0 -l:libdl.so.2 -Wl,--as-needed)
  # Symbols are bound at load, because our threads cannot run the loader's lazy resolver.
  target_link_options(${name} PRIVATE -nodefaultlibs -Wl,--as-needed,-z,defs,-z,now,-z,nodelete,-z,noexecstack
    -Wl,--version-script=${PROJECT_BINARY_DIR}/exports.map)
  set_target_properties(${name} PROPERTIES LINK_DEPENDS ${PROJECT_BINARY_DIR}/exports.map)
endfunction()

add_runtime_library(stanch_library)
set_target_properties(stanch_library PROPERTIES OUTPUT_NAME stanch)

add_subdirectory(tools)
include(cmake/Install.cmake)

add_executable(shop examples/shop.cpp)
target_compile_options(shop PRIVATE -O0 -g)
if(STANCH_TESTS)
  enable_testing()
  add_subdirectory(tests)
  add_subdirectory(bench)
endif()
