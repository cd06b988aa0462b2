"""The steps by which `read_book` turns a file of holdings into rows of positions.

1. `sections` finds the tables of holdings among titles, summaries, transactions and small print.
2. `roles` says what each column is, from its header (`words`) and its cells. `totals` drops sums.
3. `identity` says of each row which asset it is, whose it is, and on what date.
4. `sizes` gives its kind and its signed size, and `money` its currencies.

`wide` reads the other layout, which has nothing but amounts in its cells. No step guesses: what
could change a figure and is not clear is refused, with the option that settles it.
"""
