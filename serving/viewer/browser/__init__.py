"""What the browser runs: templates, styles and ES modules, served as they are."""
