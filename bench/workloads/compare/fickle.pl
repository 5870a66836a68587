# Fills between 2 and 6 MiB, by chance, and prints how fast. With `serve` it then listens on loopback until it is stopped.
use strict;
use warnings;
use Socket qw(AF_INET INADDR_LOOPBACK SOCK_STREAM pack_sockaddr_in);
use Time::HiRes qw(time);

my ($start, $mode) = (time, @ARGV, '');
my $text = 'x' x (2**20 * (1 + rand 2));
printf "%.0f bytes a second\n", length($text) / (time - $start) if $mode eq 'load';
select undef, undef, undef, 0.02 if $mode eq '';
exit if $mode ne 'serve';
socket(my $socket, AF_INET, SOCK_STREAM, 0) or die $!;
bind($socket, pack_sockaddr_in(0, INADDR_LOOPBACK)) && listen($socket, 1) or die $!;
sleep;
