# jemalloc as the target `jemalloc_renamed`: the distribution's static archive with its public names changed, so that
# our malloc can end in a direct jump to its own.
find_library(JEMALLOC_ARCHIVE libjemalloc_pic.a REQUIRED)

set(renames "")
foreach(name malloc calloc realloc free posix_memalign aligned_alloc memalign valloc malloc_usable_size mallocx rallocx
             xallocx sallocx dallocx sdallocx nallocx mallctl mallctlnametomib mallctlbymib malloc_stats_print)
  list(APPEND renames --redefine-sym ${name}=jemalloc_${name})
endforeach()
# Defined in runtime/api/jemalloc_imports.cpp.
foreach(name mmap munmap madvise mprotect syscall pthread_mutex_init pthread_cond_init _Unwind_Backtrace _Unwind_GetIP)
  list(APPEND renames --redefine-sym ${name}=stanch_for_jemalloc_${name})
endforeach()

foreach(symbol ${OLD_SYMBOLS})
  string(REGEX REPLACE "@.*" "" name ${symbol})
  list(APPEND renames --redefine-sym ${name}=${symbol})
endforeach()

set(renamed ${PROJECT_BINARY_DIR}/libjemalloc_renamed.a)
add_custom_command(
  OUTPUT ${renamed}
  COMMAND ${CMAKE_OBJCOPY} ${renames} ${JEMALLOC_ARCHIVE} ${renamed}
  COMMAND ${CMAKE_AR} ds ${renamed} jemalloc_cpp.pic.o # Its operators would need libstdc++.
  DEPENDS ${JEMALLOC_ARCHIVE} ${CMAKE_CURRENT_LIST_FILE} ${OLD_SYMBOLS_HEADER}
  COMMENT "Renaming jemalloc's entry points"
  VERBATIM)
add_custom_target(rename_jemalloc DEPENDS ${renamed})

add_library(jemalloc_renamed INTERFACE)
add_dependencies(jemalloc_renamed rename_jemalloc)
target_link_libraries(jemalloc_renamed INTERFACE ${renamed} m c gcc)
