description: An EKF that forgets
method: fading_memory.FadingMemory
fading: 1.02
