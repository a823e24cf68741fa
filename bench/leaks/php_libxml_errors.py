"""Reachable memory (https://github.com/miniflux/picoFeed/issues/343).

A feed fetcher turns on libxml_use_internal_errors and never clears the list. Each parse error keeps a list node
in the Zend allocator and its strings in malloc.

With these extensions PHP crashes under a preload of Debian's libjemalloc; compare with RUNTIME_MODE=off instead.
"""
from harness import drive, scaled

DRIVER = r"""
libxml_use_internal_errors(true);
echo "ready ", getmypid(), "\n";
fgets(STDIN);
$sum = hash_init("sha256");
for ($i = 0; $i < (int)$argv[1]; $i++) {
    $page = new DOMDocument();
    $page->loadHTML("<body>" . str_repeat("<article><nav>post $i</nav><time>noon</time><a href='/?a=1&b=2'>x</a></article>", 5));
    hash_update($sum, $page->textContent);
    if ($i % 100 == 0) { echo "step $i\n"; fgets(STDIN); }
}
echo hash_final($sum), "\ndone\n";
stream_get_contents(STDIN);
"""
drive(["/usr/bin/php", "-r", DRIVER], scaled(55000), usual=5)
