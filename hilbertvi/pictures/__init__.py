"""Pictures of results and studies. Matplotlib loads only when one is drawn."""
