"""One plant against its events: the likelihood of its parameters, their fit, and playbacks.

Read in this order: `unknowns` lists what is fitted, `copies` starts the model for given values,
`kernel` filters an event, `likelihood` makes normal equations of that, `walks` chooses the process
noise, and `fit` iterates. `intervals`, `blame` and `playback` judge the result, and `assessment`
puts it together. docs/method.md has the equations.
"""
