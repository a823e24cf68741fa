<?php
// The PHP workload: builds, serialises and sorts records.
$total = 0;
for ($turn = 0; $turn < 12; $turn++) {
    $records = array_map(fn($n) => ["id" => $n, "name" => "user" . $n * 7919 % 10007, "tags" => [$n % 3, $n % 5]], range(0, 30000));
    $copy = json_decode(json_encode($records), true);
    usort($copy, fn($a, $b) => strcmp($a["name"], $b["name"]));
    $total += strlen($copy[$turn]["name"]);
}
echo $total, "\n";
