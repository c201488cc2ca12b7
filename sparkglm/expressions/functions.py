"""The Spark SQL functions that a formula, or anything else in a saved model, may call.

A list of what is allowed, because a session may hold anything else: `reflect` and `java_method` call Java, a registered
function runs Python, and platforms add functions that read secrets or reach the network.
"""

_NUMBERS = """
    abs acos acosh asin asinh atan atan2 atanh bin bround cbrt ceil ceiling conv cos cosh cot csc degrees e exp expm1
    factorial floor greatest hex hypot least ln log log10 log1p log2 mod negative pi pmod positive pow power radians
    rint round sec sign signum sin sinh sqrt tan tanh try_add try_divide try_mod try_multiply try_subtract unhex
    width_bucket bit_count bit_get getbit shiftleft shiftright shiftrightunsigned crc32 hash md5 sha sha1 sha2 xxhash64
"""
_CHOICES = "coalesce equal_null if ifnull isnan isnotnull isnull nanvl nullif nullifzero nvl nvl2 zeroifnull"
_CASTS = "bigint binary boolean date decimal double float int smallint string timestamp tinyint typeof"
_TEXT = """
    ascii base64 bit_length btrim char char_length character_length chr concat concat_ws contains decode elt encode
    endswith find_in_set format_number format_string ilike initcap instr lcase left len length levenshtein like locate
    lower lpad ltrim luhn_check mask octet_length overlay position printf regexp regexp_count regexp_extract
    regexp_extract_all regexp_instr regexp_like regexp_replace regexp_substr repeat replace reverse right rlike rpad
    rtrim sentences soundex space split split_part startswith substr substring substring_index to_binary to_char
    to_number to_varchar translate trim try_to_binary try_to_number ucase unbase64 upper
    get_json_object json_array_length json_object_keys from_json to_json
    parse_url try_parse_url url_decode try_url_decode url_encode
"""
_TIMES = """
    add_months convert_timezone curdate current_date current_timestamp date_add date_diff date_format
    date_from_unix_date date_part date_sub date_trunc dateadd datediff datepart day dayname dayofmonth dayofweek
    dayofyear extract from_unixtime from_utc_timestamp hour last_day make_date make_dt_interval make_interval
    make_timestamp make_timestamp_ltz make_timestamp_ntz make_ym_interval minute month monthname months_between next_day
    now quarter second timestamp_micros timestamp_millis timestamp_seconds to_date to_timestamp to_timestamp_ltz
    to_timestamp_ntz to_unix_timestamp to_utc_timestamp trunc try_make_timestamp try_to_date try_to_timestamp unix_date
    unix_micros unix_millis unix_seconds unix_timestamp weekday weekofyear year
"""
_COLLECTIONS = """
    array array_append array_compact array_contains array_distinct array_except array_insert array_intersect array_join
    array_max array_min array_position array_prepend array_remove array_repeat array_size array_sort array_union
    arrays_overlap cardinality element_at flatten get map map_contains_key map_from_arrays map_keys map_values
    named_struct sequence size slice sort_array str_to_map struct try_element_at
"""

#: In lower case. Each computes its result from one row's values.
ROW_FUNCTIONS = frozenset(" ".join((_NUMBERS, _CHOICES, _CASTS, _TEXT, _TIMES, _COLLECTIONS)).split())
