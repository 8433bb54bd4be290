"""What a metric is, said once. Tables, rankings, tuning and stopping all ask here."""
