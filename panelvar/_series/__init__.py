"""What is known of a series besides its values. The readers and the panels both build on it.

`kinds` says how its change is taken, `yields` spots a yield that was given as a price, and
`announcement_calendar` holds the dates on which its company reports. `instruments` has the kinds of
position that can be held in it, and their P&L; `options` and `black_scholes` value options.
"""
