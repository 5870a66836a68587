# Sums the orders of each city, and names its best product and its commonest word.
map({city: .customer.city, words: (.note | split(" ")), lines: [.lines[] | {product, cents: (.quantity * .cents)}]})
| group_by(.city)[]
| {
    city: .[0].city,
    cents: ([.[].lines[].cents] | add),
    best: ([.[].lines[]] | group_by(.product) | max_by(map(.cents) | add) | .[0].product),
    word: ([.[].words[]] | group_by(.) | max_by(length) | .[0]?)
  }
