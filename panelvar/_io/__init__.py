"""Storage that the readers, the archive and the reports share: S3, and writing files safely."""
