"""Reachable memory (https://github.com/symfony/symfony/issues/35426).

A queue worker logs through Monolog's FingersCrossedHandler with no buffer size. No error ever comes, so every
record is kept. The records are PHP arrays and strings in the Zend allocator's own chunks.

With these extensions PHP crashes under a preload of Debian's libjemalloc; compare with RUNTIME_MODE=off instead.
"""
from harness import drive, scaled

DRIVER = r"""
require "/usr/share/php/Monolog/autoload.php";
$log = new Monolog\Logger("worker");
$log->pushHandler(new Monolog\Handler\FingersCrossedHandler(new Monolog\Handler\NullHandler(), Monolog\Logger::ERROR));
echo "ready ", getmypid(), "\n";
fgets(STDIN);
$stock = [];
$sum = hash_init("sha256");
for ($i = 0; $i < (int)$argv[1]; $i++) {
    $order = json_decode(sprintf('{"id":%d,"sku":"sku-%d","count":%d}', $i, $i * $i % 2003, $i % 7), true);
    $stock[$order["sku"]] = ($stock[$order["sku"]] ?? 0) + $order["count"];
    $log->info("order $i handled", ["sku" => $order["sku"], "token" => md5("t$i")]);
    hash_update($sum, (string)$stock[$order["sku"]]);
    if ($i % 500 == 0) { echo "step $i\n"; fgets(STDIN); }
}
echo hash_final($sum), "\ndone\n";
stream_get_contents(STDIN);
"""
drive(["/usr/bin/php", "-r", DRIVER], scaled(150000), usual=5)
