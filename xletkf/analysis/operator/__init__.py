"""The observation operator: from positions to what each member would observe."""
