#define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN
#define DOCTEST_CONFIG_NO_POSIX_SIGNALS  // Some tests crash on purpose, and need the default action.
#include <doctest/doctest.h>
