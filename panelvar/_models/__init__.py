"""What a model is, and a short file for each one.

Begin with `protocol`: a model only says what its scenarios are, and `_forecast` measures them.
`recursive` lets a model's filter skip work, `catalogue` names the models, `registry` builds
them, and `shared_inputs` prepares what they ask of the whole panel.
"""
