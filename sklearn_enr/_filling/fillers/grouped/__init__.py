"""The models of rows in groups. The fillers that use them are in the package above."""
