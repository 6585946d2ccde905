description: A folder of events from any simulator; set truth.path
kind: files
path: null
channels: null  # a channel map for all of them
events: {}  # by name: branch, the one that tripped, and cleared_at
