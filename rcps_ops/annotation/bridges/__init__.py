"""Each module here is one `rcps-ops bridge KIND`.

Its docstring is the help. It defines `add_arguments(parser)`, for what it takes besides CONFIG and
`--model`, and `build(arguments, config, model_filter)`, which gives an `annotation.runner.Bridge`.
"""
