# Builds one big string with `.=`. The argument is its size in bytes.
use strict;
use warnings;

my $size = shift;
my $piece = join('', map { chr(33 + $_ % 90) } 1 .. 999) . "\n";
my $text = '';
$text .= $piece for 1 .. $size / length $piece;

# Samples from end to end: to read it all would take longer than to build it.
my $samples = 509;
my $checksum = 0;
for my $sample (0 .. $samples - 1) {
  $checksum = (31 * $checksum + ord substr($text, length($text) * $sample / $samples, 1)) % 2**32;
}
print length($text), " $checksum\n";
