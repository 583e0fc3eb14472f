# pylibCZIrw has no wheel for Python 3.14, so pip compiles it. Left alone, that build clones and compiles curl and zstd.
# As CMAKE_TOOLCHAIN_FILE, this makes it use the system's libraries, and leave out curl, which pathembed does not need.
set(LIBCZI_BUILD_CURL_BASED_STREAM OFF CACHE BOOL "" FORCE)
set(LIBCZI_BUILD_PREFER_EXTERNALPACKAGE_ZSTD ON CACHE BOOL "" FORCE)
set(LIBCZI_BUILD_PREFER_EXTERNALPACKAGE_EIGEN3 ON CACHE BOOL "" FORCE)

# The build prefers a static zstd, and Debian's cannot be linked into a Python module. So it is shown only the shared one.
set(zstd_DIR "${CMAKE_BINARY_DIR}/shared-zstd")
file(WRITE "${zstd_DIR}/zstdConfig.cmake" [=[
find_library(ZSTD_LIBRARY zstd REQUIRED)
find_path(ZSTD_HEADERS zstd.h REQUIRED)
add_library(zstd::libzstd_shared SHARED IMPORTED GLOBAL)
set_target_properties(zstd::libzstd_shared PROPERTIES
    IMPORTED_LOCATION "${ZSTD_LIBRARY}" INTERFACE_INCLUDE_DIRECTORIES "${ZSTD_HEADERS}")
]=])
