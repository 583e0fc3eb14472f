"""What the measurements run on and beside: models, slides, feature files, a store, and others' pipelines."""
