"""The check that nobody asks for: how far would an exact filter move each parameter?

`checker` picks `referees` and spends a budget on them. A point estimate is `refit` under an exact
filter. A posterior, or a fit whose referee is simulated, is judged by the `tilt` of the likelihood
`ratios` over some draws. Either way gives evidence, from which `verdict` makes a `Check`.
`plan` puts the same referees and ratios to work for `correct`.
"""
