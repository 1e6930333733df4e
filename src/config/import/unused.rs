//! Whether a column that is not read may say that someone must no longer come in.

use std::sync::LazyLock;

use regex::Regex;

use super::cells::Answer;
use super::fields::squash;

/// Headings, as [`squash`] gives them, whose dates, numbers and words say nothing about access.
const HARMLESS_HEADINGS: &str = "created createdat createdon createddate createddatetime \
    createdtimestamp datecreated creationdate creationtime whencreated updated updatedat lastupdated \
    modified modifiedat modifieddate datemodified lastmodified whenchanged \
    hired hiredate dateofhire employeehiredate start startdate joined joindate datejoined \
    birthday birthdate dateofbirth dob \
    lastlogin lastlogindate lastlogintime lastloginat lastlogon lastlogondate lastlogontimestamp \
    lastsignin lastsignindatetime lastseen passwordlastset pwdlastset lastpasswordreset \
    passwordchanged emailverified phoneverified loginscount \
    department title jobtitle manager office location city country zip zipcode postcode postalcode \
    phone phonenumber telephone telephonenumber mobile mobilephone extension \
    employeeid employeenumber costcenter";
/// Parts of a heading that is about access, whatever its cells hold.
const HEADING_PARTS: &str = "status enabled disabled locked blocked deleted suspended deactivat expir \
    accountcontrol terminat departure leaver leaving offboard resign retire revok banned until \
    validto enddate lastday austritt";
/// How the words start with which people and HR systems say that someone has gone.
const STATUS_STEMS: &str = "inactiv disabl deactivat deprovision suspend terminat resign retire \
    offboard depart dismiss separat revoke expire archiv delete remove furlough decease withdrawn \
    ausgeschieden ausgetreten gekündigt gesperrt deaktiv inaktiv";
const STATUS_WORDS: &str = "left leave leaver leaving former ex gone quit fired laid ended exited \
    alumni alumnus alum closed banned locked blocked denied pending longer";

/// A date with a year, in the usual orders, or a day of an English month.
static DATE: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let month = "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?\
                 |sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)";
    let forms = [
        r"\b(19|20|99)\d\d ?[-/.年년] ?\d\d?(\D|$)".into(),
        r"\b\d\d?[-/.] ?\d\d?[-/.] ?(\d\d|(19|20|99)\d\d)(\D|$)".into(),
        r"\b(\d\d?|q[1-4])[-/. ](19|20)\d\d\b".into(),
        r"\b\d\d?\.?[- ](de )?\pL{3,10}\.?[-, ]+(de )?(19|20)\d\d\b".into(),
        r"^(19|20|99)\d\d[01]\d[0-3]\d(t?\d{6}.*)?$".into(),
        r"^/date\(".into(),
        format!(r"\b{month}\.?[- ]\d\d?(\d\d)?(st|nd|rd|th)?\b"),
        format!(r"\b\d\d?(st|nd|rd|th)?[- ]?{month}(\b|\d)"),
    ];
    Regex::new(&format!("(?i){}", forms.join("|"))).ok()
});

/// A date that has lost its format: a year, a spreadsheet's count of days, or Unix or Windows time.
static DATE_AS_A_NUMBER: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"^(20\d\d|[34]\d{4}|1\d{9}|1\d{12}|1[23]\d{16})([.,]\d+)?$").ok());

/// A pattern that did not compile takes everything for a date, which stops the import.
pub fn is_a_date(cell: &str) -> bool {
    [&DATE, &DATE_AS_A_NUMBER].iter().any(|forms| forms.as_ref().is_none_or(|it| it.is_match(cell)))
}

/// `cells` are those that are filled in. `is_a_count` says that they are 1, 2, 3 and so on.
pub fn may_say_who_is_disabled<'c>(
    heading: &str,
    cells: impl Iterator<Item = &'c str> + Clone,
    is_a_count: bool,
) -> bool {
    let heading = squash(heading);
    if cells.clone().any(|cell| Answer::of(cell) == Some(Answer::ShutOut)) {
        return true;
    }
    if HARMLESS_HEADINGS.split_whitespace().any(|harmless| harmless == heading) {
        return false;
    }
    let is_yes_or_no = !is_a_count && cells.clone().all(|cell| Answer::of(cell).is_some());
    // One number among others that looks like a date is chance.
    let is_written_as_a_date = |cell: &str| DATE.as_ref().is_none_or(|it| it.is_match(cell));
    let has_dates = cells.clone().any(is_written_as_a_date)
        || cells.clone().all(|cell| is_a_date(cell) || Answer::of(cell) == Some(Answer::No));
    is_yes_or_no
        || has_dates
        || cells.clone().any(has_a_status_word)
        || HEADING_PARTS.split_whitespace().any(|part| heading.contains(part))
}

fn has_a_status_word(cell: &str) -> bool {
    let cell = cell.to_lowercase();
    let mut words = cell.split(|character: char| !character.is_alphanumeric());
    // Where some are active, whatever the others are may mean that they are not.
    words.any(|word| {
        matches!(Answer::of(word), Some(Answer::Admitted | Answer::ShutOut))
            || matches!(word, "current" | "employed")
            || STATUS_WORDS.split_whitespace().any(|known| known == word)
            || (STATUS_STEMS.split_whitespace().any(|stem| word.starts_with(stem))
                && !word.starts_with("department"))
    })
}
