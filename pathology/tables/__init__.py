"""Tables as people save them, from bytes to records. What the columns mean is the caller's business."""
