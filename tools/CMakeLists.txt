find_path(CLI11_INCLUDE CLI/CLI.hpp REQUIRED)
find_path(JSON_INCLUDE nlohmann/json.hpp REQUIRED)
find_library(DW_LIBRARY dw REQUIRED)
find_library(Z_LIBRARY z REQUIRED)
find_path(PROTOZERO_INCLUDE protozero/pbf_writer.hpp REQUIRED)
include_directories(SYSTEM ${CLI11_INCLUDE} ${JSON_INCLUDE} ${PROTOZERO_INCLUDE})

# Asking a process, and reading its answer. Both tools do that.
file(GLOB input_sources CONFIGURE_DEPENDS inspect/input/*.cpp)
add_library(inspect_input STATIC ${input_sources})
target_link_libraries(inspect_input PUBLIC base_for_programs)
target_compile_options(inspect_input PRIVATE -O1 -g1)
set_target_properties(inspect_input PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 15)

function(add_tool target folder output)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  list(REMOVE_ITEM sources ${input_sources})
  add_executable(${target} ${sources})
  target_link_libraries(${target} PRIVATE inspect_input ${ARGN})
  target_compile_definitions(${target} PRIVATE STANCH_VERSION="${PROJECT_VERSION}")
  target_compile_options(${target} PRIVATE -O1 -g1) # They are mostly templates, and slow to compile.
  set_target_properties(${target} PROPERTIES OUTPUT_NAME ${output} RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
endfunction()

add_tool(stanch_launcher stanch stanch)
# So that "stanch doctor" and "stanch health" run in any image where the library does.
target_link_options(stanch_launcher PRIVATE -static-libstdc++ -static-libgcc)
add_tool(stanch_inspect inspect stanch-inspect ${DW_LIBRARY} ${Z_LIBRARY})
# Each of its files would otherwise compile the JSON library again.
set_target_properties(stanch_inspect PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 15)
