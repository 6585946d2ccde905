# Every key is described in docs/live.md. source is needed, and has no default.
defaults:
  - estimate
  - _self_

recording:
  path: the stream

live:
  idcode: 1  # of the stream that is asked for
  configuration: 2  # the frame that is asked for first
  silence: 3.0  # seconds without a frame, after which it connects again
  give_up_after: null  # seconds without a connection; null is never
  keep: 600.0  # the last seconds that the store and the page cover
