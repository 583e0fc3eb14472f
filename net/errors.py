"""What can go wrong in reaching a store. Each message names the address, the cause and the remedy."""


class NetError(Exception):
    pass


class UnapprovedStoreError(NetError):
    pass


class StoreError(NetError):
    """A request to a store failed. `status` is its HTTP status, if it answered."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class StoreDownError(StoreError):
    """It cannot be reached, or says that it cannot answer just now. `retry_after` is the seconds that it asked for."""

    def __init__(self, message: str, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(message, status)
        self.retry_after = retry_after


class StoreTimeoutError(StoreDownError):
    pass


class StoreCredentialsError(StoreError):
    pass


class ReplyTooLargeError(StoreError):
    def __init__(self, message: str) -> None:
        super().__init__(message, 413)
