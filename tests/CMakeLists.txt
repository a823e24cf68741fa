find_package(doctest REQUIRED)
include(doctest)

# The compiler must not reason its way out of the allocations that a test makes.
add_compile_options(-fno-builtin -fsized-deallocation -g1)

add_runtime_library(stanch-faulty support/faults.cpp)
set_target_properties(stanch-faulty PROPERTIES CXX_VISIBILITY_PRESET hidden)
target_compile_options(stanch-faulty PRIVATE -fno-exceptions)

add_library(test_main STATIC support/main.cpp)
target_link_libraries(test_main PUBLIC doctest::doctest)

add_library(test_leak STATIC support/leak.cpp support/${PROCESSOR}.S)
target_compile_options(test_leak PRIVATE -O3 -fPIC)
target_link_libraries(test_leak PUBLIC base_for_programs)

# Programs and libraries that the hosted tests run or load.
add_executable(contain fixtures/contain.cpp)
add_executable(leaker fixtures/leaker.cpp)
add_executable(main_exits fixtures/main_exits.cpp)
add_executable(own_unwinder fixtures/leaker.cpp fixtures/own_unwinder.cpp)
add_executable(steady fixtures/steady.cpp)
add_executable(stress stress.cpp)
foreach(program leaker main_exits own_unwinder steady stress)
  target_link_libraries(${program} PRIVATE test_leak)
endforeach()
add_executable(bounds fixtures/bounds.cpp)
target_compile_options(bounds PRIVATE -O1 -g2)
add_executable(service fixtures/service.cpp)
target_compile_options(service PRIVATE -g2 -fno-optimize-sibling-calls)
add_executable(own_new fixtures/own_allocator.cpp)
add_executable(own_malloc fixtures/own_allocator.cpp)
target_compile_definitions(own_malloc PRIVATE OWN_MALLOC)
set_target_properties(own_unwinder PROPERTIES ENABLE_EXPORTS ON)
add_library(nosy_preload MODULE fixtures/nosy_preload.cpp)
add_library(leaky_preload MODULE fixtures/leaky_preload.cpp)
target_link_libraries(leaky_preload PRIVATE test_leak)
add_library(mapper SHARED fixtures/mapper.cpp)
add_library(ring MODULE fixtures/ring.cpp)
target_link_libraries(ring PRIVATE ${URING_ARCHIVE})
foreach(call fork=stanch::test::kForkCall madvise=SYS_madvise futex=SYS_futex)
  string(REPLACE = ";" call ${call})
  list(POP_FRONT call name)
  add_library(bare_${name} MODULE fixtures/bare_call.cpp)
  target_compile_definitions(bare_${name} PRIVATE CALL=${call})
endforeach()
add_executable(uploader fixtures/uploader.cpp)
add_executable(checkpointed fixtures/checkpointed.cpp)
foreach(program uploader checkpointed)
  target_link_libraries(${program} PRIVATE test_leak)
endforeach()
add_library(small_frame MODULE fixtures/plugin.cpp)
add_library(huge_frame MODULE fixtures/plugin.cpp)
target_compile_definitions(small_frame PRIVATE FRAME_SIZE=256)
target_compile_definitions(huge_frame PRIVATE FRAME_SIZE=524288)

file(GLOB hosted_sources CONFIGURE_DEPENDS hosted/*.cpp)
add_executable(hosted_tests ${hosted_sources} support/hosted.cpp)
target_compile_definitions(hosted_tests PRIVATE STANCH_BUILD_DIR="${PROJECT_BINARY_DIR}")
target_compile_options(hosted_tests PRIVATE -O1)
target_link_libraries(hosted_tests PRIVATE test_main test_leak mapper)
set_target_properties(hosted_tests PROPERTIES BUILD_RPATH $ORIGIN)
doctest_discover_tests(hosted_tests PROPERTIES SKIP_REGULAR_EXPRESSION "SKIPPED:.*Status: SUCCESS")

# The layers without the entry points, which would take over the test's own malloc.
add_library(layers_for_tests STATIC $<TARGET_OBJECTS:base> $<TARGET_OBJECTS:uffd> $<TARGET_OBJECTS:policies>
  "$<FILTER:$<TARGET_OBJECTS:runtime>,INCLUDE,/(unity_(loader|unwind|stacks|sites)_|jemalloc_imports)>")
target_link_libraries(layers_for_tests PUBLIC ${URING_ARCHIVE} -Wl,--undefined=stanch_for_jemalloc_mmap jemalloc_renamed)

file(GLOB unit_sources CONFIGURE_DEPENDS unit/*.cpp)
if(NOT PROCESSOR STREQUAL x86_64)
  list(FILTER unit_sources EXCLUDE REGEX "/emulator_test")
endif()
add_executable(unit_tests ${unit_sources} support/${PROCESSOR}.S)
target_compile_options(unit_tests PRIVATE -O1)
target_link_libraries(unit_tests PRIVATE test_main layers_for_tests)
doctest_discover_tests(unit_tests PROPERTIES SKIP_REGULAR_EXPRESSION "SKIPPED:.*Status: SUCCESS")

foreach(kind uffd old-kernel shared reclaim)
  add_test(NAME "stress: ${kind}" COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/soak ${kind} 8 1)
  set_tests_properties("stress: ${kind}" PROPERTIES ENVIRONMENT STANCH_BUILD=${PROJECT_BINARY_DIR} TIMEOUT 120
    SKIP_REGULAR_EXPRESSION "SKIPPED:")
endforeach()

if(PROCESSOR STREQUAL x86_64 AND NOT CMAKE_BUILD_TYPE STREQUAL Debug)
  add_test(NAME "fast path: its instructions are those on record" WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}
           COMMAND sh -c "./fast-path \"$0\" | diff golden/fast_path.txt -" $<TARGET_FILE:stanch_library>)
endif()

function(add_python_test name class uffd)
  add_test(NAME ${name} COMMAND python3 -B -m unittest -v ${class} WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}/programs)
  set_tests_properties(${name} PROPERTIES LABELS long TIMEOUT 300 SKIP_REGULAR_EXPRESSION "OK .skipped="
                       ENVIRONMENT "STANCH_BUILD=${PROJECT_BINARY_DIR};RUNTIME_UFFD=${uffd}")
endfunction()

foreach(program servers.Redis servers.Memcached servers.Nginx toolchains.Node toolchains.Java toolchains.Gcc
                toolchains.Git cpython.CPython servers.Haproxy stressors.StressNg)
  string(REGEX REPLACE ".*[.]" "" name ${program})
  foreach(uffd auto off)
    add_python_test("programs: ${name} with RUNTIME_UFFD=${uffd}" ${program} ${uffd})
  endforeach()
endforeach()
foreach(class Limits FileSystems FailingDisk OldKernel Descriptors)
  add_python_test("virtual machine: ${class}" limits.${class} auto)
  set_tests_properties("virtual machine: ${class}" PROPERTIES TIMEOUT 700)
endforeach()
add_python_test("virtual machine: Recipes" recipes.Recipes auto)
set_tests_properties("virtual machine: Recipes" PROPERTIES TIMEOUT 1300)
foreach(class Views Sources Channel)
  add_python_test("inspect: ${class}" inspecting.${class} auto)
endforeach()
foreach(class operating.Service operating.Restarts growth.OutOfReach growth.Interpreters training.Bounds training.Buffers training.Proof training.Profiles leaks.AtExit leaks.Live
              errors.Stores errors.Crashes errors.Loops errors.Checking errors.StockPrograms
              tracing.Why tracing.Watchpoints tracing.Graphs tracing.Hosts tracing.Uninitialised tracing.Header
              optimised.Lines scripts.Scripts diagnosis.DeadCopies diagnosis.Containers diagnosis.Habits adopting.Exports adopting.Installed manual.Manual manual.Training
              toolchains.Valgrind)
  string(REPLACE "." ": " name ${class})
  add_python_test(${name} ${class} auto)
endforeach()
# Both run cpack, which runs the build.
set_tests_properties("adopting: Installed" "manual: Manual" PROPERTIES RESOURCE_LOCK build)
