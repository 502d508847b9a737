"""Sound before anything is known of it: files, signals, frames, activity and delays."""
