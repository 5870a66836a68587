# A program for the guide "Make a program faster": it groups orders by customer, and builds a report of them in memory.
use strict;
use warnings;

my %orders_of;
for my $id (1 .. 50_000) {
    my $customer = 'customer-' . ($id * 7919 % 7_000);
    push @{ $orders_of{$customer} }, { id => $id, cents => $id * 31 % 9_999, note => 'gift wrap ' x ($id % 40) };
}

my $report = '';
for my $customer (sort keys %orders_of) {
    $report .= "$customer,$_->{id},$_->{cents},$_->{note}\n" for @{ $orders_of{$customer} };
}
print length($report), " bytes\n";
