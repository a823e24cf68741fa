find_package(CLI11 REQUIRED)

file(GLOB launcher_sources CONFIGURE_DEPENDS stanch/*.cpp)
add_executable(stanch_launcher ${launcher_sources})
target_link_libraries(stanch_launcher PRIVATE base_for_programs CLI11::CLI11)
target_compile_definitions(stanch_launcher PRIVATE STANCH_VERSION="${PROJECT_VERSION}")
set_target_properties(stanch_launcher PROPERTIES OUTPUT_NAME stanch RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
