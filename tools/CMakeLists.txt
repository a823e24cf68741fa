find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
find_library(DW_LIBRARY dw REQUIRED)
find_package(ZLIB REQUIRED)
find_path(PROTOZERO_INCLUDE protozero/pbf_writer.hpp REQUIRED)

function(add_tool target folder output)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  add_executable(${target} ${sources})
  target_link_libraries(${target} PRIVATE base_for_programs CLI11::CLI11 ${ARGN})
  target_compile_definitions(${target} PRIVATE STANCH_VERSION="${PROJECT_VERSION}")
  target_compile_options(${target} PRIVATE -O1 -g1) # They are mostly templates, and slow to compile.
  set_target_properties(${target} PROPERTIES OUTPUT_NAME ${output} RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
endfunction()

add_tool(stanch_launcher stanch stanch)
# So that "stanch doctor" runs in any image where the library does.
target_link_options(stanch_launcher PRIVATE -static-libstdc++ -static-libgcc)
add_tool(stanch_inspect inspect stanch-inspect nlohmann_json::nlohmann_json ${DW_LIBRARY} ZLIB::ZLIB)
target_include_directories(stanch_inspect SYSTEM PRIVATE ${PROTOZERO_INCLUDE})
# Each of its files would otherwise compile the JSON library again.
set_target_properties(stanch_inspect PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 15)
