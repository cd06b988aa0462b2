"""From a file of holdings to rows of positions. Begin at `books`, which takes these steps:

1. `sections` finds the tables of holdings among titles, summaries, transactions and small print.
2. `roles` says what each column is, from its header (`words`) and its cells.
3. `total_rows` drops the totals and the tax lots.
4. `identity` says of each row which asset it is, whose, and on what date.
5. `money` gives its currencies, and `sizes` its kind and its signed size. For that it asks
   `thousands` for the unit of its value, `securities` what it holds, `units` what its quantity
   counts, `sensitivities` how its delta or DV01 is meant, and `option_terms` what an option is.

`wide` reads the other layout, which has nothing but amounts in its cells. No step guesses: what
could change a figure and is not clear is refused, with the option that settles it.
"""
