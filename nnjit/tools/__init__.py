"""What stands beside the pipeline: range proofs, the NNL importer and the peak loop."""
