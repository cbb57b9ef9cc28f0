"""One LightningModule for each task, and the training loop that they share."""
