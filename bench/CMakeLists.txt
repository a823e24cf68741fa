# The compiler must not remove the allocations that are being timed.
add_compile_options(-fno-builtin -fsized-deallocation)

add_executable(micro micro.cpp)
add_executable(scenario scenario.cpp)
add_executable(drip drip.cpp)
target_link_libraries(drip PRIVATE base_for_programs)
add_executable(lose lose.cpp)
add_executable(pressure pressure.cpp)
add_executable(server server.cpp)
