"""Many runs from one command: `plan` lists the jobs, `dispatch` hands them to a launcher."""
