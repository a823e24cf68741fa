# cmake --install, the Debian package and the archive. Everything is found relative to the tools, so the tree can be moved.
install(TARGETS stanch_library LIBRARY DESTINATION lib)
install(TARGETS stanch_launcher stanch_inspect RUNTIME DESTINATION bin)
install(FILES include/stanch.h DESTINATION include)
install(DIRECTORY docs recipes DESTINATION share/doc/stanch)
install(FILES README.md CHANGELOG.md LICENSE DESTINATION share/doc/stanch)
install(FILES LICENSE DESTINATION share/doc/stanch RENAME copyright)
# These are linked in, and their licences ask for a notice.
foreach(package libjemalloc-dev liburing-dev libcli11-dev nlohmann-json3-dev libprotozero-dev)
  install(FILES /usr/share/doc/${package}/copyright DESTINATION share/doc/stanch/licences RENAME ${package} OPTIONAL)
endforeach()

function(describe_tool target name)
  set(base ${PROJECT_BINARY_DIR}/${name})
  add_custom_command(OUTPUT ${base}.1.gz ${base}.bash
    COMMAND ${target} --man-page > ${base}.1
    COMMAND gzip -9nf ${base}.1
    COMMAND ${target} --bash-completion > ${base}.bash
    DEPENDS ${target} VERBATIM)
  add_custom_target(describe_${target} ALL DEPENDS ${base}.1.gz)
  install(FILES ${base}.1.gz DESTINATION share/man/man1)
  install(FILES ${base}.bash DESTINATION share/bash-completion/completions RENAME ${name})
endfunction()
describe_tool(stanch_launcher stanch)
describe_tool(stanch_inspect stanch-inspect)

set(CPACK_GENERATOR DEB TGZ)
set(CPACK_PACKAGE_FILE_NAME stanch-${PROJECT_VERSION}-linux-${PROCESSOR})
set(CPACK_PACKAGE_NAME stanch)
set(CPACK_PACKAGE_DIRECTORY ${PROJECT_BINARY_DIR})
set(CPACK_PACKAGE_CONTACT "The Stanch project" CACHE STRING "The package's maintainer")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "memory runtime that keeps a leaking program's memory flat")
set(CPACK_PACKAGE_DESCRIPTION "Preloaded into an unmodified service, Stanch moves stale pages out of RAM,\nloses no byte, and says where the leak is.")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_ARCHITECTURE ${DEBIAN_ARCHITECTURE})
if(CMAKE_CROSSCOMPILING)
  # dpkg-shlibdeps knows only installed packages. Those for the other processor are of this machine's release.
  execute_process(COMMAND getconf GNU_LIBC_VERSION OUTPUT_VARIABLE glibc)
  string(REGEX MATCH "[0-9.]+" glibc "${glibc}")
  string(REGEX MATCH "^[0-9]+" gcc ${CMAKE_CXX_COMPILER_VERSION})
  set(CPACK_DEBIAN_PACKAGE_DEPENDS "libc6 (>= ${glibc}), libstdc++6 (>= ${gcc}), libgcc-s1, libdw1, zlib1g")
else()
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_DEPENDS ${ZYDIS_PACKAGE}) # It is loaded, not linked.
endif()
include(CPack)
