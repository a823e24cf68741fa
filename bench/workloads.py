"""The leaks in leaks/, by what Stanch can do about each."""

# Nothing touches these leaks again.
HELD = ("jq-ltrimstr", "sqlite-unfinalized", "redis-stream", "python-tls-session", "go-cstring", "java-deflater", "php-libxml-errors")
# A collector or a hash table keeps walking through these.
WALKED = ("ruby-query-cache", "perl-cycles", "redis-eval", "lua-sessions", "python-loggers", "cxx-unordered-map", "php-monolog")
# These grow in memory that the program manages itself.
OUT_OF_REACH = ("node-promise-race", "vnc-threads")
# Those that the modes for debugging are measured on.
DEBUGGED = ("jq-ltrimstr", "sqlite-unfinalized", "redis-stream", "python-tls-session", "perl-cycles", "redis-eval")
