"""The process that a solve lives in: threads, the compiler, and limits on time."""
