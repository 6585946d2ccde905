"""The machines on their network as a state-space model: the paper's, and the detailed one."""
