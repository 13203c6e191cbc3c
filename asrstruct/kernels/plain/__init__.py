"""The definitions, in plain torch: any device, any order of derivative."""
