description: Your own grid; set systems.my_case.path, and .dynamics for RAW or MATPOWER
path: null
