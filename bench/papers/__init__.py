"""The experiments of Tran-Dinh and of Liu, with each published figure beside ours."""
