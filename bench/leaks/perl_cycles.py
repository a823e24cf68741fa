"""Lost memory, through reference cycles in a Perl program.

Each request builds a tree whose parts point back at it, with no weaken(), so reference counting never frees it. The
small leaked values share pages with a live session table, whose entries are replaced and read at random.
"""
from harness import drive, scaled

DRIVER = r"""
use strict; use warnings; use Digest::MD5 qw(md5_hex);
$| = 1;
print "ready $$\n";
<STDIN>;
my %session;
my $sum = Digest::MD5->new;
my $state = 1;
sub pick { $state = $state * 48271 % 2147483647; $state % 20000 }
for my $i (1 .. $ARGV[0]) {
    my $request = { id => $i, path => "/basket/$i", parts => [] };
    push @{ $request->{parts} }, { owner => $request, value => md5_hex("$i/$_") } for 1 .. 3;
    $session{ pick() } = { seen => $i, token => "t" . $request->{parts}[0]{value} };
    for (1 .. 4) {
        my $s = $session{ pick() } or next;
        $sum->add($s->{token}, ++$s->{seen});
    }
    if ($i % 500 == 0) { print "step $i\n"; <STDIN> }
}
$sum->add($_, $session{$_}{token}) for sort keys %session;
print $sum->hexdigest, "\ndone\n";
<STDIN>;
"""
drive(["/usr/bin/perl", "-e", DRIVER], scaled(180000))
