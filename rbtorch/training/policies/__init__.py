"""What a run keeps of its policy, and using that afterwards."""
