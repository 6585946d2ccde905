"""`local` for a plant that is more than one machine: several units, or an inverter."""
