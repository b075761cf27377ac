"""Each filter, transform, correction and cleanup, with what estimates its numbers."""
